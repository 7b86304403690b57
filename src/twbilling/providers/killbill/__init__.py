"""Kill Bill with nothing in between, and the catalog that Accountly's Kill Bill needs too."""
