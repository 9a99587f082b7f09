/* Forward differences on periodic planes, and their adjoint, each in one pass. `differences.py` calls this. */
#include "lanes.h"

/* `field` holds the differences down for all planes, and then those across. */
int gradient(const float *restrict x, float *restrict field, long planes, long height, long width, long threads) {
#pragma omp parallel for num_threads(threads)
    for (long row = 0; row < planes * height; row++) {
        const float *here = x + row * width, *below = here + ((row + 1) % height ? 1 : 1 - height) * width;
        float *down = field + row * width, *across = down + planes * height * width;
        for (long i = 0; i < width; i++) down[i] = below[i] - here[i];
        for (long i = 0; i < width - 1; i++) across[i] = here[i + 1] - here[i];
        across[width - 1] = here[0] - here[width - 1];
    }
    return 0;
}

int gradient_adjoint(const float *restrict field, float *restrict x, long planes, long height, long width,
                     long threads) {
#pragma omp parallel for num_threads(threads)
    for (long row = 0; row < planes * height; row++) {
        const float *down = field + row * width, *across = down + planes * height * width;
        const float *above = down - (row % height ? 1 : 1 - height) * width;
        float *here = x + row * width;
        here[0] = (above[0] - down[0]) + (across[width - 1] - across[0]);
        for (long i = 1; i < width; i++) here[i] = (above[i] - down[i]) + (across[i - 1] - across[i]);
    }
    return 0;
}
