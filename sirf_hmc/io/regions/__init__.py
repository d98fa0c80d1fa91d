"""Regions as files hold them: named structures at their own resolution."""
