from gpupsi._cli.main import main

raise SystemExit(main())
