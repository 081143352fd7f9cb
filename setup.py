"""Kept for tools that call setup.py; the metadata is in pyproject.toml."""

from setuptools import setup

# The licence stands here because no one spelling in pyproject.toml suits old and new setuptools.
setup(license="MIT")
