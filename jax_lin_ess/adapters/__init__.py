"""Bridges to optional packages. Each imports its package only when it is used."""
