"""Figures and the HTML page. A result is shown through its `View`, so no class of results is imported here."""
