// Relaxed Chambolle–Pock iterations for total-variation denoising, in place. total_variation.py calls this.
// All arrays are contiguous: x, pull and ahead are (batch, channels, height, width),
// and y is (batch, 2·channels, height, width), with the differences down the height first.
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>
#include <vector>

// The compiler's command defines both, so that the loops over channels unroll and those over a row vectorise.
using real = REAL;
constexpr int channels = CHANNELS;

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
void ascend(real* __restrict y, const real* ahead, int64_t plane, int64_t width, int64_t next_row, Coefficients k) {
    const real floor = std::max(k.radius * k.radius, std::numeric_limits<real>::min());
    auto step = [&](int64_t j, int64_t next_column) {
        real q[2 * channels], square = 0;
        for (int c = 0; c < channels; ++c) {
            const real* a = ahead + c * plane + j;
            q[c] = y[c * plane + j] + k.sigma * (a[next_row] - a[0]);
            q[channels + c] = y[(channels + c) * plane + j] + k.sigma * (a[next_column] - a[0]);
            square += q[c] * q[c] + q[channels + c] * q[channels + c];
        }
        const real factor = k.radius / std::sqrt(square < floor ? floor : square);
        for (int c = 0; c < 2 * channels; ++c) y[c * plane + j] += k.relaxation * (factor * q[c] - y[c * plane + j]);
    };
#pragma GCC ivdep
    for (int64_t j = 0; j < width - 1; ++j) step(j, 1);
    step(width - 1, 0);
}

}  // namespace

// Each thread takes a band of rows, and descends one row ahead of its ascent, so that a row is read from memory once.
// The first row of a band descends before any band ascends, since it reads the row above and is read from there.
extern "C" void iterate(real* x, real* y, real* ahead, const real* pull, const Coefficients* coefficients,
                        int64_t batch, int64_t height, int64_t width, int64_t count, int64_t threads) {
    const int64_t plane = height * width, rows = batch * height, bands = std::min(threads, rows);
    const std::vector<real> zeros(width);
    auto descend_row = [&](int64_t row) {
        const int64_t b = row / height, i = row % height;
        for (int c = 0; c < channels; ++c) {
            const int64_t at = (b * channels + c) * plane + i * width;
            const real* down = y + b * channels * plane + at;
            descend(x + at, ahead + at, pull + at, i > 0 ? down - width : zeros.data(),
                    i < height - 1 ? down : zeros.data(), down + channels * plane, width, coefficients[b]);
        }
    };
#pragma omp parallel num_threads(bands)
    for (int64_t n = 0; n < count; ++n) {
#pragma omp for
        for (int64_t band = 0; band < bands; ++band) descend_row(rows * band / bands);
#pragma omp for
        for (int64_t band = 0; band < bands; ++band) {
            for (int64_t row = rows * band / bands, end = rows * (band + 1) / bands; row < end; ++row) {
                if (row + 1 < end) descend_row(row + 1);
                const int64_t b = row / height, i = row % height, sample = b * channels * plane;
                ascend(y + 2 * sample + i * width, ahead + sample + i * width, plane, width,
                       i < height - 1 ? width : 0, coefficients[b]);
            }
        }
    }
}
