"""Methods that forecast all stations jointly."""

from spatialpp.spatial.copula import Spatial, SpatialEMOS
from spatialpp.spatial.gop import GOP
from spatialpp.spatial.reordering import ECC, Schaake
from spatialpp.spatial.spatial_bma import Noise, SpatialBMA

__all__ = ["ECC", "GOP", "Noise", "Schaake", "Spatial", "SpatialBMA", "SpatialEMOS"]
