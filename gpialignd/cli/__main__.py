import sys

from gpialignd.cli.main import main

sys.exit(main())
