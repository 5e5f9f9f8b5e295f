"""Questions to one tree that many members share."""
