from jaxfp.cli.main import main

raise SystemExit(main())
