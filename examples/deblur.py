"""Sharpen an image that has a known blur and unknown noise.

The image is b = psf * x + noise, where the point spread function is a Gaussian of a given width, and the scene x is
taken to be mirrored beyond the edges. No matrix is formed. Replace `gaussian` to use a measured blur.

FILE is the blurred image: a 2-D array in a .npy file, or a picture such as a PNG (which needs matplotlib). Colours
are averaged to grey. Pixel values should be proportional to intensity.

    python examples/deblur.py [FILE] [--width 2] [--plot deblurred.png]
"""

import argparse

import numpy as np

import regsolve as rs


def read(path):
    if path.endswith(".npy"):
        return np.load(path).astype(float)
    from matplotlib.image import imread

    image = imread(path).astype(float)
    return image[..., :3].mean(axis=2) if image.ndim == 3 else image


def gaussian(width):
    reach = int(np.ceil(4 * width))
    profile = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    return np.outer(profile, profile) / profile.sum() ** 2


def scene():
    """A disc, a ring, and bars with periods of 16, 12, 8 and 6 pixels."""
    row, column = np.indices((192, 192))
    image = np.full(row.shape, 0.1)
    image[np.hypot(row - 52, column - 52) < 28] = 0.7
    image[abs(np.hypot(row - 52, column - 136) - 26) < 3] = 1
    for left, period in [(16, 16), (70, 12), (116, 8), (154, 6)]:
        for bar in range(left, left + 3 * period, period):
            image[112:172, bar : bar + period // 2] = 0.9
    return image


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--width", type=float, default=2, help="standard deviation of the blur, in pixels")
    parser.add_argument("--plot", metavar="FILE", help="write a figure")
    args = parser.parse_args()
    if args.width <= 0:
        parser.error("--width must be positive")

    image = read(args.file) if args.file else scene()
    blur = rs.operators.Convolution(gaussian(args.width), image.shape, boundary="reflect")
    truth = None
    if not args.file:
        truth = image
        image = (blur @ truth.ravel()).reshape(truth.shape) + np.random.default_rng(0).normal(0, 0.005, truth.shape)

    solution = rs.solve(blur, image, center=image.mean())

    print(solution.summary())
    panels = {"blurred": image, "restored": solution.x}
    if truth is not None:
        for name, panel in panels.items():
            print(f"relative error of the {name} image {np.linalg.norm(panel - truth) / np.linalg.norm(truth):.1%}")
        panels["truth"] = truth

    if args.plot:
        import matplotlib.pyplot as plt

        figure, axes = plt.subplots(1, len(panels), figsize=(4 * len(panels), 4.3), layout="constrained")
        low, high = np.percentile(solution.x, [0.5, 99.5])
        for ax, (name, panel) in zip(axes, panels.items(), strict=True):
            ax.imshow(panel, cmap="gray", vmin=low, vmax=high)
            ax.set(title=name, xticks=[], yticks=[])
        figure.savefig(args.plot)


if __name__ == "__main__":
    main()
