"""Every use of a library's private names, in one file for each library.

`pyproject.toml` caps each of these libraries at the release that its file was checked against, and
`tests/internals/` fails on a newer one. This file imports nothing, so that each can load alone.
"""
