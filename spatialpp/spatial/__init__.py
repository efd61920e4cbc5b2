"""Methods that forecast all stations jointly."""

from spatialpp.spatial.copula import Spatial, SpatialEMOS
from spatialpp.spatial.gop import GOP
from spatialpp.spatial.member_fields import Noise, SpatialBMA
from spatialpp.spatial.reordering import ECC, Schaake

__all__ = ["ECC", "GOP", "Noise", "Schaake", "Spatial", "SpatialBMA", "SpatialEMOS"]
