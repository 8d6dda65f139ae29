"""The `report` stage: what goes on a run's page and on a sweep's."""
