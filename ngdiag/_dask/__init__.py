"""Every dask graph but a run's own: over points, planes, columns, stencils and bands."""
