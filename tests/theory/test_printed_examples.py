"""Every matrix, vector and formula that the paper prints for its four-page web."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rayrank import theory

LINKS = [(1, 2), (2, 3), (2, 4), (3, 2), (3, 4), (4, 1), (4, 2), (4, 3)]


def matrix(text):
    return np.array([[float(Fraction(x)) for x in row.split()] for row in text.split(";")])


@pytest.fixture
def A():
    return theory.link_matrix(LINKS)


def test_section_2_link_matrix(A):
    assert_allclose(A, matrix("0 0 0 1/3; 1 0 1/2 1/3; 0 1/2 0 1/3; 0 1/2 1/2 0"), atol=1e-15)


def test_section_2_modified_matrix(A):
    printed = matrix(
        ".0375 .0375 .0375 .3208; .8875 .0375 .4625 .3208;"
        ".0375 .4625 .0375 .3208; .0375 .4625 .4625 .0375"
    )
    assert_allclose(theory.modified_matrix(A).round(4), printed, atol=1e-15)


def test_section_2_value_vector(A):
    x = theory.pagerank_vector(A)
    assert_allclose(x.round(3), [0.119, 0.331, 0.260, 0.289], atol=1e-15)
    assert_allclose(x, [0.1193718, 0.3314366, 0.2602323, 0.2889593], atol=5e-8)


@pytest.mark.parametrize(
    ("page", "printed"),
    [
        (0, "0 0 0 1/3; 1 1 0 0; 0 0 1 0; 0 0 0 2/3"),
        (1, "0 0 0 0; 1 0 1/2 1/3; 0 1/2 1/2 0; 0 1/2 0 2/3"),
        (2, "1 0 0 0; 0 1/2 1/2 0; 0 1/2 0 1/3; 0 0 1/2 2/3"),
        (3, "1 0 0 1/3; 0 1/2 0 1/3; 0 0 1/2 1/3; 0 1/2 1/2 0"),
    ],
)
def test_section_3_distributed_link_matrices(A, page, printed):
    assert_allclose(theory.page_matrix(A, page), matrix(printed), atol=1e-15)


@pytest.mark.parametrize(
    ("page", "printed"),
    [
        (0, "1/2 0 0 1/2; 1/2 1/2 0 0; 0 0 1 0; 0 0 0 1"),
        (1, "1 0 0 0; 1/4 1/4 1/4 1/4; 0 1/2 1/2 0; 0 1/2 0 1/2"),
        (2, "1 0 0 0; 0 1/2 1/2 0; 0 1/3 1/3 1/3; 0 0 1/2 1/2"),
        (3, "1/2 0 0 1/2; 0 1/2 0 1/2; 0 0 1/2 1/2; 0 1/3 1/3 1/3"),
    ],
)
def test_section_4_consensus_matrices(A, page, printed):
    assert_allclose(theory.consensus_matrix(A, page), matrix(printed), atol=1e-15)


@pytest.mark.parametrize("n", [2, 4, 1000])
def test_section_3_m_hat(n):
    q = theory.firing_probability("single", pages=n)
    assert theory.m_hat(q) == pytest.approx(0.3 / (0.85 * n + 0.3), rel=1e-13)


@pytest.mark.parametrize("alpha", [0.01, 0.5, 1.0])
def test_section_5_m_hat_and_eigenvalue_bound(alpha):
    q, idle = theory.firing_probability("simultaneous", update_probability=alpha), (1 - alpha) ** 2
    assert theory.m_hat(q) == pytest.approx(0.15 * (1 - idle) / (1 - 0.15 * idle), rel=1e-12)
    assert theory.second_eigenvalue_bound(q) == pytest.approx(0.85 / (1 - 0.15 * idle), rel=1e-13)


def test_section_3_page_4_leaves_its_true_value_when_page_1_initiates(A):
    """The paper prints this update with m where the scheme has m̂."""
    x, rate = theory.pagerank_vector(A), theory.m_hat(2 / 4)
    after = theory.modified_matrix(theory.page_matrix(A, 0), 1 - rate) @ x
    assert after[3] == pytest.approx(2 * (1 - rate) / 3 * x[3] + rate / 4)
    assert x[3] - after[3] > 0.09


def test_appendix_mean_square_bound():
    # At q = 1, m̂ = m = 0.15.
    assert_allclose(theory.mean_square_bound([0, 99], 1.0), [8.6 / 0.15, 8.6 / 15])
