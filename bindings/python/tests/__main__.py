"""`python bindings/python/tests [OPTION]...` is `unittest discover`, and names each skip for CI."""

import os
import sys
import unittest

if __name__ == "__main__":
    arguments = ["unittest", "discover", "-s", os.path.dirname(__file__), *sys.argv[1:]]
    result = unittest.main(module=None, argv=arguments, exit=False).result
    for test, reason in result.skipped:
        print(f"SKIPPED {test.id()}: {reason}", file=sys.stderr)
    sys.exit(0 if result.wasSuccessful() and result.testsRun > 0 else 1)
