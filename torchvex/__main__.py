import sys

from torchvex.cli import main

sys.exit(main())
