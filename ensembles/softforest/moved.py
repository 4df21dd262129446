"""The modules that the pickles and skops files of releases 0.1 and 0.2 name."""

import sys

from softforest.estimators import boosters, forests

#: By former name, without the package's: a logged model's copy has a longer one.
MOVED_MODULES = {"boosting.estimators": boosters, "forest.estimators": forests}

sys.modules.update({f"{__package__}.{name}": module for name, module in MOVED_MODULES.items()})
