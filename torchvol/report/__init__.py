"""Figures and the HTML report. They are handed finished results, and import none of their classes."""
