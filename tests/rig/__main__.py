import sys

from gpupsi._cli.main import main
from tests.rig.machine import Machine

Machine().plug_in()
sys.exit(main(sys.argv[1:]))
