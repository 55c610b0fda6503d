"""Reads Open vSwitch's configuration database (OVSDB), and never writes to it.

`client` monitors the databases, `decoder` turns their rows into plain data, and `registry` holds
the result for the controller core.
"""
