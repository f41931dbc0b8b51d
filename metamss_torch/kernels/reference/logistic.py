"""Newton's equations of logistic models. They are matrix products, which suit a GPU as they are."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..contract import Design, Labels


def newton_equations(design: Design, labels: Labels, beta: Tensor, ridge: Tensor) -> Tensor:
    """Expand logistic deviances, as `contract.BackEnd` describes."""
    columns, ridge = design.columns(), ridge[design.search, None]
    target, weight = (part[design.search] for part in labels)
    logit = (beta[:, None] @ columns)[:, 0]
    chance, pull = logit.sigmoid(), ridge * logit
    loss = softplus(logit, threshold=40) - target * logit
    slope = columns @ (weight * (target - chance) - pull)[..., None]
    curvature = (columns * (weight * chance * (1 - chance) + ridge)[:, None]) @ columns.mT
    deviance = (2 * weight * loss + pull * logit).sum(1)[:, None, None]
    return torch.cat([torch.cat([curvature, slope], 2), torch.cat([slope.mT, deviance], 2)], 1)
