from regsolve.cli import main

raise SystemExit(main())
