"""Results as people read them."""

from pgem.reports.summary import Summary, summary

__all__ = ["Summary", "summary"]
