"""Writes files for experiment=paired: 240 yearly means of air temperature over North America.

fine.nc and coarse.nc are of the A1B scenario. scenario.nc has the last 20 coarse years of another, E1, to predict for.
The data is output of the Met Office Unified Model, British Crown copyright, from the package iris-sample-data, under
the Open Government Licence.
"""

from pathlib import Path

import iris_sample_data
import xarray


def fields(scenario: str) -> xarray.Dataset:
    return xarray.open_dataset(Path(iris_sample_data.path) / f"{scenario}_north_america.nc")[["air_temperature"]]


def coarsened(fine: xarray.Dataset) -> xarray.Dataset:
    return fine.coarsen(latitude=4, longitude=4, boundary="trim").mean()


fields("A1B").to_netcdf("fine.nc")
coarsened(fields("A1B")).to_netcdf("coarse.nc")
coarsened(fields("E1").isel(time=slice(-20, None))).to_netcdf("scenario.nc")
print("Wrote fine.nc, coarse.nc and scenario.nc.")
