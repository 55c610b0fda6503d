"""Problems that need no file: networks in `fabrics`, and their demands in `synthetic`."""
