"""The parts of a report that belong to no one method, and their order. Each gives blocks, and writes nothing."""
