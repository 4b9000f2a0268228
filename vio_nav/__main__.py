import sys

from vio_nav.cli.main import main

sys.exit(main())
