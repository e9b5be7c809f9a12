import sys

from gpialignd.service.main import main

sys.exit(main())
