"""python -m photonsample."""

from .cli import main

raise SystemExit(main())
