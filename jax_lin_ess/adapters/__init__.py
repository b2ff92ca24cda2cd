"""Bridges to other packages. An optional package is imported only when it is used."""
