/* The networks' float32 convolutions for AVX2. `convolutions.py` calls these.
 *
 * The 3x3 ones use Winograd's F(6x6, 3x3) (Lavin and Gray 2016), at the points 0, +-1, +-2, +-1/2 and infinity: 8x8
 * pixels are mixed into 64 points, each point meets one matrix of channels, and the products mix into 6x6 pixels. That
 * is a fifth of the multiplications. It pays only if the points never leave the cache, which torch cannot arrange.
 */
#include "lanes.h"

enum {
    ROWS = 6, PANEL = 16, /* a product of this size fills the registers */
    SEEN = 8, MADE = 6, POINTS = SEEN * SEEN,
    SUMMED = 36, /* tiles that go into the gradient of the taps at once */
};

/* Asks for memory ahead of its use, so that it arrives during the products. An address beyond the end does no harm. */
INLINE void fetch(const float *base, long start, long count) {
    for (long i = start; i < start + count; i += LINE) __builtin_prefetch((void *)((size_t)base + i * sizeof(float)));
}

/* out (ROWS, PANEL) = a (ROWS, depth) panel (depth, PANEL) + bias, added if asked. Rows from `rows` on are left out. */
INLINE void multiply(const float *a, long a_step, long k_step, const float *panel, long depth, const float *bias,
                     int adds, float *out, long out_step, long rows) {
    lanes left[ROWS], right[ROWS];
    const float *row[ROWS];
    for (int r = 0; r < ROWS; r++) {
        row[r] = a + least(r, rows - 1) * a_step;
        left[r] = bias ? AT(bias) : (lanes){0};
        right[r] = bias ? AT(bias + LANES) : (lanes){0};
    }
#pragma GCC unroll 4
    for (long k = 0; k < depth; k++) {
        fetch(panel, (k + 16) * PANEL, PANEL);
        lanes first = AT(panel + k * PANEL), second = AT(panel + k * PANEL + LANES);
        for (int r = 0; r < ROWS; r++) {
            left[r] += row[r][k * k_step] * first;
            right[r] += row[r][k * k_step] * second;
        }
    }
    for (int r = 0; r < ROWS; r++)
        if (r < rows) {
            if (adds) left[r] += AT(out + r * out_step), right[r] += AT(out + r * out_step + LANES);
            AT(out + r * out_step) = left[r];
            AT(out + r * out_step + LANES) = right[r];
        }
}

/* Three taps to eight points. */
INLINE void mix_taps(const float *in, long step, float *out, long out_step) {
    lanes a = AT(in), b = AT(in + step), c = AT(in + 2 * step);
    lanes even[] = {-2.f / 9 * (a + c), (a + 4 * c) * (1.f / 90), (4 * a + c) * (8.f / 45)};
    lanes odd[] = {-2.f / 9 * b, 1.f / 45 * b, 16.f / 45 * b};
    AT(out) = a;
    for (int i = 0; i < 3; i++) {
        AT(out + (2 * i + 1) * out_step) = even[i] + odd[i];
        AT(out + (2 * i + 2) * out_step) = even[i] - odd[i];
    }
    AT(out + 7 * out_step) = c;
}

/* Eight pixels to eight points. */
INLINE void mix_pixels(const float *in, long step, float *out, long out_step) {
    lanes d[SEEN];
    for (int i = 0; i < SEEN; i++) d[i] = AT(in + i * step);
    lanes even[] = {d[6] + d[2] - 4.25f * d[4], d[6] + 0.25f * d[2] - 1.25f * d[4], d[6] + 4 * d[2] - 5 * d[4]};
    lanes odd[] = {d[1] + d[5] - 4.25f * d[3], 0.5f * d[1] - 2.5f * d[3] + 2 * d[5],
                   2 * d[1] - 2.5f * d[3] + 0.5f * d[5]};
    AT(out) = d[0] - d[6] + 5.25f * (d[4] - d[2]);
    for (int i = 0; i < 3; i++) {
        AT(out + (2 * i + 1) * out_step) = even[i] + odd[i];
        AT(out + (2 * i + 2) * out_step) = even[i] - odd[i];
    }
    AT(out + 7 * out_step) = d[7] - d[1] + 5.25f * (d[3] - d[5]);
}

/* Eight points to six pixels. */
INLINE void unmix(const float *in, long step, lanes *out) {
    lanes sum[3], difference[3];
    for (int i = 0; i < 3; i++) {
        lanes plus = AT(in + (2 * i + 1) * step), minus = AT(in + (2 * i + 2) * step);
        sum[i] = plus + minus;
        difference[i] = plus - minus;
    }
    for (int power = 0; power < MADE; power++) {
        lanes *term = power % 2 ? difference : sum;
        out[power] = term[0] + (float)(1 << power) * term[1] + 1.f / (1 << power) * term[2];
    }
    out[0] += AT(in);
    out[MADE - 1] += AT(in + 7 * step);
}

/* Six pixels to eight points: the adjoint of `unmix`. */
INLINE void mix_errors(const float *in, long step, float *out, long out_step) {
    lanes d[MADE];
    for (int i = 0; i < MADE; i++) d[i] = AT(in + i * step);
    const float nodes[] = {1, 2, 0.5f};
    AT(out) = d[0];
    for (int i = 0; i < 3; i++) {
        float square = nodes[i] * nodes[i];
        lanes even = d[0] + square * (d[2] + square * d[4]), odd = nodes[i] * (d[1] + square * (d[3] + square * d[5]));
        AT(out + (2 * i + 1) * out_step) = even + odd;
        AT(out + (2 * i + 2) * out_step) = even - odd;
    }
    AT(out + 7 * out_step) = d[MADE - 1];
}

typedef struct {
    const float *x, *base;
    float *out;
    long height, width, inputs, outputs;
    int rectify;
} Layer;

/* The first pixel of its picture in the batch, and the place of its first output there. */
typedef struct { long origin, top, left; } Tile;

INLINE long tiles_along(long length) { return (length + MADE - 1) / MADE; }

INLINE Tile tile_at(const Layer *layer, long number) {
    long across = tiles_along(layer->width), down = tiles_along(layer->height), line = number / across;
    return (Tile){line / down * layer->height * layer->width, line % down * MADE, number % across * MADE};
}

/* The tile's points, `step` apart. */
static void read_tile(const Layer *layer, Tile tile, float *points, long step, float *scratch) {
    long channels = layer->inputs, run = SEEN * channels, row_step = layer->width * channels;
    long top = tile.top, left = tile.left;
    const float *pixels = scratch, *x = layer->x + tile.origin * channels;
    if (top > 0 && left > 0 && top + MADE < layer->height && left + MADE < layer->width)
        pixels = x + (top - 1) * row_step + (left - 1) * channels;
    else { /* zeros lie beyond the picture */
        long first = left ? left - 1 : 0, count = least(left + MADE + 1, layer->width) - first;
        memset(scratch, 0, SEEN * run * sizeof(float));
        for (long row = top ? top - 1 : 0; row < least(top + MADE + 1, layer->height); row++)
            memcpy(scratch + (row - top + 1) * run + (first - left + 1) * channels,
                   x + row * row_step + first * channels, count * channels * sizeof(float));
        row_step = run;
    }
    for (long i = 0; i < run; i += LANES) mix_pixels(pixels + i, row_step, scratch + i, run);
    for (long row = 0; row < SEEN; row++)
        for (long c = 0; c < channels; c += LANES)
            mix_pixels(scratch + row * run + c, channels, points + row * SEEN * step + c, step);
}

static void write_tile(const Layer *layer, Tile tile, const float *points, long step, float *scratch) {
    long channels = layer->outputs, run = MADE * channels + LANES, row_step = layer->width * channels;
    lanes made[MADE];
    for (long row = 0; row < SEEN; row++)
        for (long next = 0; next < channels; next += LANES) {
            long c = least(next, channels - LANES); /* the last lanes may overlap those before */
            unmix(points + row * SEEN * step + c, step, made);
            for (int i = 0; i < MADE; i++) AT(scratch + row * run + i * channels + c) = made[i];
        }
    long rows = least(MADE, layer->height - tile.top), count = least(MADE, layer->width - tile.left) * channels;
    long start = tile.top * row_step + (tile.origin + tile.left) * channels;
    const float *base = layer->base;
    float *out = layer->out;
    int rectify = layer->rectify;
    for (long i = 0; i < count; i += LANES) {
        unmix(scratch + i, run, made);
        for (int row = 0; row < MADE; row++)
            if (row < rows) {
                long at = start + row * row_step + i;
                lanes value = rectify ? _mm256_max_ps(_mm256_setzero_ps(), made[row]) : made[row];
                if (i + LANES > count)
                    for (long j = 0; j < count - i; j++) out[at + j] = value[j] + (base ? base[at + j] : 0);
                else if (base)
                    AT(out + at) = value + AT(base + at);
                else
                    AT(out + at) = value;
            }
    }
}

/* One of POINTS shares of what the ROWS tiles from `first` on read and write. */
INLINE void fetch_tiles(const Layer *layer, Tile first, long share) {
    long row = share / SEEN, pixels = ROWS * MADE / SEEN + 1;
    long pixel = first.origin + (first.top + row) * layer->width + first.left + share % SEEN * pixels;
    fetch(layer->x, pixel * layer->inputs, pixels * layer->inputs);
    if (row < MADE) fetch(layer->out, pixel * layer->outputs, pixels * layer->outputs);
}

/* out = conv(x) + bias, rectified if asked, + base. `taps` is (panels, 3, 3, inputs, PANEL). */
int convolve(const float *x, const float *taps, const float *bias, const float *base, float *out, long batch,
             long height, long width, long inputs, long outputs, long rectify, long threads) {
    const Layer layer = {x, base, out, height, width, inputs, outputs, rectify != 0};
    const long tiles = batch * tiles_along(height) * tiles_along(width);
    const long depth = rounded_up(inputs, LANES), breadth = rounded_up(outputs, PANEL), panel = inputs * PANEL;
    /* A spare line of the cache after each point keeps the points from sharing a set. */
    const long in_step = ROWS * depth + LINE, out_step = ROWS * breadth + LINE, matrix = inputs * breadth + LINE;
    const long own = POINTS * (in_step + out_step + depth + breadth);
    float *filters = allocated(POINTS * matrix + threads * own);
    if (!filters) return NO_MEMORY;
#pragma omp parallel num_threads(threads)
    {
        float *mixed = filters + POINTS * matrix + omp_get_thread_num() * own, *products = mixed + POINTS * in_step;
        float *scratch = products + POINTS * out_step;
        memset(scratch, 0, POINTS * (depth + breadth) * sizeof(float));
#pragma omp for
        for (long i = 0; i < inputs * breadth; i += LANES) {
            float columns[SEEN * 3 * LANES];
            const float *first = taps + i / panel * 9 * panel + i % panel;
            for (int column = 0; column < 3; column++)
                mix_taps(first + column * panel, 3 * panel, columns + column * LANES, 3 * LANES);
            for (int row = 0; row < SEEN; row++)
                mix_taps(columns + row * 3 * LANES, LANES, filters + row * SEEN * matrix + i, matrix);
        }
#pragma omp for schedule(dynamic, 8)
        for (long first = 0; first < tiles; first += ROWS) {
            long count = least(ROWS, tiles - first);
            for (long t = 0; t < count; t++)
                read_tile(&layer, tile_at(&layer, first + t), mixed + t * depth, in_step, scratch);
            Tile next = tile_at(&layer, first + ROWS);
            for (long point = 0; point < POINTS; point++) {
                fetch_tiles(&layer, next, point);
                for (long o = 0; o < breadth; o += PANEL) /* the point (1, 1) reaches every pixel with weight 1 */
                    multiply(mixed + point * in_step, depth, 1, filters + point * matrix + o * inputs, inputs,
                             point == SEEN + 1 ? bias + o : NULL, 0, products + point * out_step + o, breadth, count);
            }
            for (long t = 0; t < count; t++)
                write_tile(&layer, tile_at(&layer, first + t), products + t * breadth, out_step, scratch);
        }
    }
    free(filters);
    return 0;
}

/* The points of the output's gradient in a tile, as (POINTS, panels, SUMMED, PANEL). */
static void read_errors(const Layer *layer, const float *errors, Tile tile, float *points, long step, float *scratch) {
    long channels = layer->outputs, run = MADE * channels + LANES, row_step = layer->width * channels;
    long rows = least(MADE, layer->height - tile.top), count = least(MADE, layer->width - tile.left) * channels;
    errors += tile.top * row_step + (tile.origin + tile.left) * channels;
    memset(scratch, 0, MADE * run * sizeof(float));
    for (long row = 0; row < rows; row++) memcpy(scratch + row * run, errors + row * row_step, count * sizeof(float));
    for (long i = 0; i < MADE * channels; i += LANES) mix_errors(scratch + i, run, scratch + (i + MADE * run), run);
    for (long row = 0; row < SEEN; row++)
        for (long c = 0; c < channels; c += LANES)
            mix_errors(scratch + (MADE + row) * run + c, channels,
                       points + row * SEEN * step + c / PANEL * SUMMED * PANEL + c % PANEL, step);
}

/* Eight points to three taps: the adjoint of `mix_taps`. */
INLINE void unmix_taps(const float *in, long step, float *out, long out_step) {
    lanes sum[3], difference[3];
    for (int i = 0; i < 3; i++) {
        lanes plus = AT(in + (2 * i + 1) * step), minus = AT(in + (2 * i + 2) * step);
        sum[i] = plus + minus;
        difference[i] = plus - minus;
    }
    AT(out) = AT(in) - 2.f / 9 * sum[0] + 1.f / 90 * sum[1] + 32.f / 45 * sum[2];
    AT(out + out_step) = -2.f / 9 * difference[0] + 1.f / 45 * difference[1] + 16.f / 45 * difference[2];
    AT(out + 2 * out_step) = AT(in + 7 * step) - 2.f / 9 * sum[0] + 2.f / 45 * sum[1] + 8.f / 45 * sum[2];
}

/* The gradient of `convolve` in its taps, as (3, 3, inputs, outputs in whole panels), from that in its output. */
int correlate(const float *x, const float *errors, float *taps, long batch, long height, long width, long inputs,
              long outputs, long threads) {
    const Layer layer = {x, NULL, NULL, height, width, inputs, outputs, 0};
    const long tiles = batch * tiles_along(height) * tiles_along(width);
    const long depth = rounded_up(inputs, LANES), breadth = rounded_up(outputs, PANEL), size = inputs * breadth;
    const long in_step = SUMMED * depth + LINE, out_step = SUMMED * breadth + LINE, matrix = size + LINE;
    const long own = 2 * POINTS * (depth + breadth), floats = POINTS * (matrix + in_step + out_step) + threads * own;
    float *sums = allocated(floats);
    if (!sums) return NO_MEMORY;
    memset(sums, 0, floats * sizeof(float));
    float *mixed = sums + POINTS * matrix, *mixed_errors = mixed + POINTS * in_step;
#pragma omp parallel num_threads(threads)
    {
        float *scratch = mixed_errors + POINTS * out_step + omp_get_thread_num() * own;
        for (long first = 0; first < tiles; first += SUMMED) {
            long count = least(SUMMED, tiles - first);
#pragma omp for
            for (long t = 0; t < count; t++) {
                Tile tile = tile_at(&layer, first + t);
                read_tile(&layer, tile, mixed + t * depth, in_step, scratch);
                read_errors(&layer, errors, tile, mixed_errors + t * PANEL, out_step, scratch);
            }
#pragma omp for
            for (long point = 0; point < POINTS; point++)
                for (long i = 0; i < inputs; i += ROWS)
                    for (long o = 0; o < breadth; o += PANEL)
                        multiply(mixed + point * in_step + i, 1, depth, mixed_errors + point * out_step + o * SUMMED,
                                 count, NULL, 1, sums + point * matrix + i * breadth + o, breadth,
                                 least(ROWS, inputs - i));
        }
#pragma omp for
        for (long i = 0; i < size; i += LANES) {
            float columns[SEEN * 3 * LANES];
            for (int row = 0; row < SEEN; row++)
                unmix_taps(sums + row * SEEN * matrix + i, matrix, columns + row * 3 * LANES, LANES);
            for (int column = 0; column < 3; column++)
                unmix_taps(columns + column * LANES, 3 * LANES, taps + column * size + i, 3 * size);
        }
    }
    free(sums);
    return 0;
}

/* Adds a[line] weights + bias to out[line] for each line of `width` pixels. `weights` is (panels, inputs, PANEL). */
int add_products(const float *a, const float *weights, const float *bias, float *out, long lines, long a_step,
                 long out_step, long width, long inputs, long outputs, long threads) {
#pragma omp parallel for num_threads(threads)
    for (long line = 0; line < lines; line++)
        for (long pixel = 0; pixel < width; pixel += ROWS)
            for (long o = 0; o < outputs; o += PANEL) {
                fetch(a, line * a_step + (pixel + ROWS) * inputs + o * ROWS, ROWS * PANEL);
                fetch(out, line * out_step + (pixel + ROWS) * outputs + o * ROWS, ROWS * PANEL);
                multiply(a + line * a_step + pixel * inputs, inputs, 1, weights + o * inputs, inputs, bias + o, 1,
                         out + line * out_step + pixel * outputs + o, outputs, least(ROWS, width - pixel));
            }
    return 0;
}
