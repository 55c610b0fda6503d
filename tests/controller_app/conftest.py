"""Collects garbage rarely, as the controller does. The default costs a tenth of the tests' time."""

import gc

gc.set_threshold(50_000, 5, 1000)


def pytest_collection_finish():
    gc.freeze()  # the modules and the test items
