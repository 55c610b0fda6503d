"""The OpenFlow controller that installs splitcore's plans. Run it with ``splitctl run``."""
