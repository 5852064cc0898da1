"""The published algorithm, TEAMSEG. Start reading at `teamseg.segment`, which runs all of it.

J. F. S. Rocha Neto, "Estimating Appearance Models for Image Segmentation via Tensor
Factorization". The numbers of sections, equations and algorithms in this package are the paper's.

    1. quantizer     Section 5.3             reduce the image to at most N colours
    2. moments       Eqs. 1-3, Algorithm 1   count colours alone, in pairs and in triples
    3. team          Eqs. 11-14, Algorithm 2 whiten the slices of the third moment,
       diagonalise                           diagonalise them jointly,
       team                                  and read off the histograms and the proportions
    4. graph_cut     Eq. 4, Section 6.1      label the pixels

The paper's symbols:

    K        n_regions     the number of regions
    N        n_colors      the number of colours asked of the quantiser; L is how many there are
    r        radius        the distance between the pixels of a pair
    l        n_slices      the number of slices of gamma that are used
    lambda   smoothness    the cost of a border between two neighbours
    theta    histograms    (K, L): the colours of each region; the paper's Theta, transposed
    w        proportions   (K,): the share of each region
    alpha, beta, gamma     how often colours occur alone, in pairs and in triples

The rest of `_core` imports from this package, never the other way round. So these functions also
take what it needs and the paper lacks: masks, volumes, several patches and diagonal neighbours.
"""
