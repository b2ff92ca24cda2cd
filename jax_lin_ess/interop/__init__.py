"""Bridges to other packages. An optional one is imported only when it is used."""
