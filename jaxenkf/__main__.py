"""`python -m jaxenkf` is the `jaxenkf` command."""

from .cli.main import main

raise SystemExit(main())
