"""The standard survival methods that the adjusted analysis is compared with."""
