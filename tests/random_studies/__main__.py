import sys

from tests.random_studies.command import main

sys.exit(main())
