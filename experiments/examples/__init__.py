"""Objectives of your own: scripts to copy, each checked against a known answer."""
