"""`python -m gpupsi` runs the command."""

from gpupsi._cli.main import main

raise SystemExit(main())
