"""Effects that change with time: ``tvc()`` as it is written, checked and cut into periods."""
