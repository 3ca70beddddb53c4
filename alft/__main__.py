import sys

from alft.cli import main

sys.exit(main())
