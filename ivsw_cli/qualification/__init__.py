"""`ivsw qualify`: show that an installation gives the stored reference results."""
