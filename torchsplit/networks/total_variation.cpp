// Relaxed Chambolle–Pock iterations for total-variation denoising, in place. total_variation.py calls this.
// All arrays are contiguous: x, pull and ahead are (batch, channels, height, width),
// and y is (batch, 2·channels, height, width), with the differences down the height first.
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>
#include <vector>

using real = REAL;  // The compiler's command defines it as float or double.

namespace {

struct Coefficients { real tau, sigma, relaxation, keep, radius; };

// One row of p = pull + keep·(x − τL*y). It relaxes x toward p, and leaves 2p − x in `ahead`.
void descend(real* __restrict x, real* __restrict ahead, const real* pull, const real* above, const real* below,
             const real* across, int64_t width, Coefficients k) {
    auto step = [&](int64_t j, real sideways) {
        const real move = pull[j] + k.keep * (x[j] - k.tau * (above[j] - below[j] + sideways)) - x[j];
        ahead[j] = x[j] + 2 * move;
        x[j] += k.relaxation * move;
    };
    step(0, width > 1 ? -across[0] : 0);
    for (int64_t j = 1; j < width - 1; ++j) step(j, across[j - 1] - across[j]);
    if (width > 1) step(width - 1, across[width - 2]);
}

// One row, in all channels, of q = projection of y + σL·ahead. It relaxes y toward q.
void ascend(real* __restrict y, const real* ahead, real* __restrict q, real* __restrict factor, int64_t channels,
            int64_t plane, int64_t width, int64_t next_row, Coefficients k) {
    std::fill_n(factor, width, 0);
    for (int64_t c = 0; c < channels; ++c) {
        const real *a = ahead + c * plane, *down = y + c * plane, *across = y + (channels + c) * plane;
        real *q_down = q + c * width, *q_across = q + (channels + c) * width;
        for (int64_t j = 0; j < width; ++j) q_down[j] = down[j] + k.sigma * (a[j + next_row] - a[j]);
        for (int64_t j = 0; j < width - 1; ++j) q_across[j] = across[j] + k.sigma * (a[j + 1] - a[j]);
        q_across[width - 1] = across[width - 1];
        for (int64_t j = 0; j < width; ++j) factor[j] += q_down[j] * q_down[j] + q_across[j] * q_across[j];
    }
    const real floor = std::max(k.radius * k.radius, std::numeric_limits<real>::min());
    for (int64_t j = 0; j < width; ++j) factor[j] = k.radius / std::sqrt(factor[j] < floor ? floor : factor[j]);
    for (int64_t c = 0; c < 2 * channels; ++c) {
        real* row = y + c * plane;
        for (int64_t j = 0; j < width; ++j) row[j] += k.relaxation * (factor[j] * q[c * width + j] - row[j]);
    }
}

}  // namespace

extern "C" void iterate(real* x, real* y, real* ahead, const real* pull, const Coefficients* coefficients,
                        int64_t batch, int64_t channels, int64_t height, int64_t width, int64_t count, int64_t threads) {
    const int64_t plane = height * width;
#pragma omp parallel num_threads(threads)
    {
        std::vector<real> zeros(width), q(2 * channels * width), factor(width);
        for (int64_t n = 0; n < count; ++n) {
#pragma omp for
            for (int64_t row = 0; row < batch * channels * height; ++row) {
                const int64_t b = row / (channels * height), i = row % height, at = row * width;
                const real* down = y + b * channels * plane + at;
                descend(x + at, ahead + at, pull + at, i > 0 ? down - width : zeros.data(),
                        i < height - 1 ? down : zeros.data(), down + channels * plane, width, coefficients[b]);
            }
#pragma omp for
            for (int64_t row = 0; row < batch * height; ++row) {
                const int64_t b = row / height, i = row % height, sample = b * channels * plane;
                ascend(y + 2 * sample + i * width, ahead + sample + i * width, q.data(), factor.data(), channels, plane,
                       width, i < height - 1 ? width : 0, coefficients[b]);
            }
        }
    }
}
