"""The level-crossing equation on one mesh, by Galerkin's method.

With the load λ and the workload in `Load`'s units, the density f over a busy period that one joiner
starts at the floor obeys

    f(x) = Ḡ(x - floor) + ∫ λ(y)·f(y)·Ḡ(x - y) dy.
"""

import numpy as np

from jaxqueue._exact.cells import Mesh
from jaxqueue._exact.polynomials import AT_NODES, MODES, POINTS, PROJECT, TOP

_PRODUCTS = (AT_NODES.T[:, :, None] * PROJECT[:, None, :]).reshape(POINTS, -1)


class Equation:
    """A block-triangular system: solved upwards for the density, and downwards for its adjoint."""

    def __init__(self, mesh: Mesh, load: np.ndarray) -> None:
        source, self._operator = mesh.operator
        self._widths, cells = mesh.widths[:, None, None], np.arange(len(load))
        joining = (load @ _PRODUCTS).reshape(-1, MODES, MODES)
        within = self._operator.reshape(cells.size, MODES, cells.size, MODES)[cells, :, cells]
        self._diagonal = np.eye(MODES) - joining @ within
        self._inverse = np.linalg.inv(self._diagonal)
        self._onward = self._inverse @ joining @ self._operator  # from the inflow of a cell to all above it

        inflow = source.flatten()
        for cell, end in enumerate(range(MODES, inflow.size, MODES)):
            inflow[end:] += inflow[end - MODES : end] @ self._onward[cell, :, end:]
        self._modes = (inflow.reshape(-1, 1, MODES) @ self._inverse)[:, 0]
        self.density = self._modes @ AT_NODES

    def adjoint(self, integrands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Two things about the integrals of the density times `integrands`, [cell, node, integral].

        First, what one more joiner at each node adds to them, through the longer busy period. Second, by
        cell, what the highest modes add: a gauge of the error, which is the density's times the adjoint's.
        """
        adjoint = self._inverse @ (PROJECT.T @ integrands * self._widths)
        flat = adjoint.reshape(-1, integrands.shape[-1])
        for cell in range(len(adjoint) - 2, -1, -1):
            end = (cell + 1) * MODES
            adjoint[cell] += self._onward[cell, :, end:] @ flat[end:]
        residual = np.abs(self._modes[:, None, TOP]) @ np.abs(self._diagonal[:, TOP, TOP])
        return AT_NODES.T @ (self._operator @ flat) / self._widths, (residual @ np.abs(adjoint[:, TOP]))[:, 0]
