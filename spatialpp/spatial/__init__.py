"""Methods that forecast all stations jointly."""

from spatialpp.spatial.copula import Spatial, SpatialEMOS
from spatialpp.spatial.ecc import ECC
from spatialpp.spatial.gop import GOP
from spatialpp.spatial.schaake import Schaake
from spatialpp.spatial.spatial_bma import Noise, SpatialBMA

__all__ = ["ECC", "GOP", "Noise", "Schaake", "Spatial", "SpatialBMA", "SpatialEMOS"]
