import sys

from stratjax.cli.main import main

sys.exit(main())
