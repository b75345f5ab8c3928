"""Files: tables, matrices and MPS problems in; tables and JSON out."""
