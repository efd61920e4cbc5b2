"""Replay an archive day by day, and score methods as if they had been in operation."""

from spatialpp.backtesting.hindcasting import hindcast
from spatialpp.backtesting.result import BacktestResult
from spatialpp.backtesting.running import backtest
from spatialpp.backtesting.score_table import Score
from spatialpp.backtesting.verification import Verification

__all__ = ["BacktestResult", "Score", "Verification", "backtest", "hindcast"]
