// Several iterations in one pass over the rows of each image. source.py puts `real` and the sizes before this, and the
// definition of `stage` after it.
//
// Each stage of each iteration runs one row behind the stage before, so the rows that it needs are finished and still
// in the cache. Only the first iteration reads the state from memory, and only the last writes it. Each thread takes a
// band of rows, and computes for itself the rows around it that it needs.
#include <algorithm>
#include <cmath>
#include <cstdint>

#define INLINE __attribute__((always_inline))

struct Plane {
    real* start;
    int64_t sample_stride, row_stride;
    real* row(int64_t sample, int64_t i) const { return start + sample * sample_stride + i * row_stride; }
};

// Where one row of one iteration lies.
struct Row {
    const Plane *given, *found, *constants;
    real* room;
    int64_t height, width, pitch, count, sample, first, last, iteration, i;

    bool up() const { return i > 0; }
    bool down() const { return i < height - 1; }
    int64_t beside(int move) const { return std::clamp<int64_t>(i + move, 0, height - 1); }
    real* ring(int64_t owner, int slot, int64_t row) const {
        return room + ((owner * (PLANES + KEPT) + slot) * DEPTH + row % DEPTH) * pitch;
    }
    const real* data(int n) const { return constants[n].row(sample, i); }
    real* kept(int n, int move) const { return ring(iteration, PLANES + n, beside(move)); }
    const real* state(int n, int move) const {
        return iteration == 0 ? given[n].row(sample, beside(move)) : ring(iteration - 1, n, beside(move));
    }
    real* result(int n) const {
        return iteration == count - 1 && first <= i && i < last ? found[n].row(sample, i) : ring(iteration, n, i);
    }
};

// The two ends of a row go apart, so that the pixels between them need no masks. Those go in whole vectors, of which
// the first and the last overlap their neighbours. That is harmless, since no stage reads what it writes.
template <typename Pixel>
INLINE inline void each_pixel(int64_t width, Pixel pixel) {
    constexpr int64_t VECTOR = 16;
    pixel(0, false, width > 1);
    if (width < VECTOR + 2) {
#pragma omp simd safelen(1)
        for (int64_t j = 1; j < width - 1; ++j) pixel(j, true, true);
    } else {
        const int64_t end = (width - 1) / VECTOR * VECTOR;
#pragma omp simd
        for (int64_t j = 1; j <= VECTOR; ++j) pixel(j, true, true);
#pragma omp simd
        for (int64_t j = VECTOR; j < end; ++j) pixel(j, true, true);
#pragma omp simd
        for (int64_t j = 0; j < VECTOR; ++j) pixel(width - 1 - VECTOR + j, true, true);
    }
    if (width > 1) pixel(width - 1, true, false);
}

static void stage(int n, const Row& at);

// The rows of room that a thread needs for each iteration.
extern "C" int rows_of_room() { return (PLANES + KEPT) * DEPTH; }

extern "C" void iterate(const Plane* given, const Plane* found, const Plane* constants, real* room, int64_t batch,
                        int64_t height, int64_t width, int64_t pitch, int64_t count, int64_t threads) {
    const int64_t rows = batch * height, stages = count * STAGES;
#pragma omp parallel for num_threads(threads)
    for (int64_t band = 0; band < threads; ++band) {
        Row at{given, found, constants, room + band * count * (PLANES + KEPT) * DEPTH * pitch, height, width, pitch, count};
        for (int64_t row = rows * band / threads, end = rows * (band + 1) / threads; row < end; row += at.last - at.first) {
            at.sample = row / height, at.first = row % height, at.last = std::min(height, at.first + end - row);
            for (int64_t front = std::max<int64_t>(0, at.first - stages + 1); front < at.last + stages - 1; ++front) {
                for (int64_t n = 0; n < stages; ++n) {
                    const int64_t margin = stages - 1 - n;
                    at.iteration = n / STAGES, at.i = front - n;
                    if (at.i >= std::max<int64_t>(0, at.first - margin) && at.i < height) stage(n % STAGES, at);
                }
            }
        }
    }
}
