from controller_app.cli.main import main

raise SystemExit(main())
