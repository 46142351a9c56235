"""From a user's call to chunks of paths, and back: options, the scheduler and its workers."""
