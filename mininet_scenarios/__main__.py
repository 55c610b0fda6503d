import sys

from mininet_scenarios.cli import main

sys.exit(main())
