/* Real 2D Fourier transforms in float32 for AVX2. `fourier.py` calls this.
 *
 * Each lane carries a transform of its own, so the butterflies need no shuffles. Rows go sixteen at a time, half as
 * real and half as imaginary parts. Between the passes a plane lies in strips of eight frequencies, and a filter takes
 * each strip forward, through the response and back while it is in the cache.
 */
#include "lanes.h"

typedef struct { lanes re, im; } Complex;
enum { BAND = 2 * LANES }; /* rows */

INLINE Complex plus(Complex a, Complex b) { return (Complex){a.re + b.re, a.im + b.im}; }
INLINE Complex minus(Complex a, Complex b) { return (Complex){a.re - b.re, a.im - b.im}; }
INLINE Complex times(Complex a, Complex b) { return (Complex){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
INLINE Complex turned(Complex a) { return (Complex){a.im, -a.re}; } /* times -i */
/* The inverse transform is the forward one between two of these. */
INLINE Complex swapped(Complex a) { return (Complex){a.im, a.re}; }
INLINE Complex root(const float *roots, long k) {
    return (Complex){_mm256_set1_ps(roots[2 * k]), _mm256_set1_ps(roots[2 * k + 1])};
}

/* A transform of length 2, 3, 4, 5 or 7, in place. `unit` holds its roots of unity. */
INLINE void butterfly(int radix, Complex *v, const Complex *unit) {
    if (radix == 2) {
        Complex sum = plus(v[0], v[1]);
        v[1] = minus(v[0], v[1]), v[0] = sum;
    } else if (radix == 4) {
        Complex a = plus(v[0], v[2]), b = minus(v[0], v[2]), c = plus(v[1], v[3]), d = turned(minus(v[1], v[3]));
        v[0] = plus(a, c), v[1] = plus(b, d), v[2] = minus(a, c), v[3] = minus(b, d);
    } else {
        Complex first = v[0], sum[4], difference[4];
        for (int j = 1; j <= radix / 2; j++) {
            sum[j] = plus(v[j], v[radix - j]), difference[j] = minus(v[j], v[radix - j]);
            v[0] = plus(v[0], sum[j]);
        }
        for (int k = 1; k <= radix / 2; k++) {
            Complex even = first, odd = {{0}, {0}};
            for (int j = 1; j <= radix / 2; j++) {
                Complex w = unit[j * k % radix];
                even.re += w.re * sum[j].re, even.im += w.re * sum[j].im;
                odd.re -= w.im * difference[j].im, odd.im += w.im * difference[j].re;
            }
            v[k] = plus(even, odd), v[radix - k] = minus(even, odd);
        }
    }
}

/* A step of Stockham's method, after those whose radices multiply to `done`. */
INLINE void step(int radix, const Complex *in, Complex *out, long length, long done, const float *roots) {
    long part = length / radix;
    Complex unit[7], v[7];
    for (int k = 0; k < radix; k++) unit[k] = root(roots, k * part);
    for (long group = 0; group < part; group += done)
        for (long i = 0; i < done; i++) {
            for (int k = 0; k < radix; k++) v[k] = in[group + i + k * part];
            butterfly(radix, v, unit);
            for (int k = 0; k < radix; k++)
                out[radix * group + i + k * done] = k && group ? times(v[k], root(roots, k * group)) : v[k];
        }
}

/* Works in both arrays, and returns the one that holds the result. `roots` are exp(-2 pi i k / length). */
static Complex *forward(Complex *in, Complex *out, long length, const float *roots) {
    for (long done = 1; done < length;) {
        long left = length / done;
        if (left % 4 == 0) step(4, in, out, length, done, roots), done *= 4;
        else if (left % 2 == 0) step(2, in, out, length, done, roots), done *= 2;
        else if (left % 3 == 0) step(3, in, out, length, done, roots), done *= 3;
        else if (left % 5 == 0) step(5, in, out, length, done, roots), done *= 5;
        else step(7, in, out, length, done, roots), done *= 7;
        Complex *result = out;
        out = in, in = result;
    }
    return in;
}

INLINE void transpose(lanes *v) {
    lanes a[LANES], b[LANES];
    for (int i = 0; i < LANES; i += 2)
        a[i] = _mm256_unpacklo_ps(v[i], v[i + 1]), a[i + 1] = _mm256_unpackhi_ps(v[i], v[i + 1]);
    for (int i = 0; i < LANES; i += 4)
        for (int j = 0; j < 2; j++) {
            b[i + 2 * j] = _mm256_shuffle_ps(a[i + j], a[i + j + 2], 0x44);
            b[i + 2 * j + 1] = _mm256_shuffle_ps(a[i + j], a[i + j + 2], 0xEE);
        }
    for (int i = 0; i < 4; i++)
        v[i] = _mm256_permute2f128_ps(b[i], b[i + 4], 0x20), v[i + 4] = _mm256_permute2f128_ps(b[i], b[i + 4], 0x31);
}

INLINE __m256i first_lanes(long count) {
    return _mm256_cmpgt_epi32(_mm256_set1_epi32(count), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
}

/* These four touch no more than `count` numbers. */
INLINE lanes load(const float *from, long count) {
    return count >= LANES ? (lanes)AT(from) : _mm256_maskload_ps(from, first_lanes(count));
}
INLINE void store(float *to, lanes value, long count) {
    if (count >= LANES) AT(to) = value;
    else _mm256_maskstore_ps(to, first_lanes(count), value);
}
INLINE Complex load_complex(const float *from, long count) {
    lanes a = load(from, 2 * count), b = load(from + LANES, 2 * count - LANES);
    lanes low = _mm256_permute2f128_ps(a, b, 0x20), high = _mm256_permute2f128_ps(a, b, 0x31);
    return (Complex){_mm256_shuffle_ps(low, high, 0x88), _mm256_shuffle_ps(low, high, 0xDD)};
}
INLINE void store_complex(float *to, Complex value, long count) {
    lanes low = _mm256_unpacklo_ps(value.re, value.im), high = _mm256_unpackhi_ps(value.re, value.im);
    store(to, _mm256_permute2f128_ps(low, high, 0x20), 2 * count);
    store(to + LANES, _mm256_permute2f128_ps(low, high, 0x31), 2 * count - LANES);
}

typedef struct {
    long height, width, frequencies, strip_length;
    const float *column_roots, *row_roots;
    Complex *strips, *first, *second; /* the last two are a thread's own */
} Plane;

static void rows_to_strips(Plane p, const float *x, long top) {
    lanes v[LANES];
    for (long left = 0; left < p.width; left += LANES)
        for (int half = 0; half < 2; half++) {
            for (int i = 0; i < LANES; i++)
                v[i] = load(x + least(top + half * LANES + i, p.height - 1) * p.width + left, p.width - left);
            transpose(v);
            for (int i = 0; i < LANES; i++) *(half ? &p.first[left + i].im : &p.first[left + i].re) = v[i];
        }
    const Complex *z = forward(p.first, p.second, p.width, p.row_roots);
    for (long left = 0; left < p.frequencies; left += LANES) {
        /* A real row's spectrum is Hermitian, which tells the two apart. */
        lanes parts[4][LANES];
        for (int i = 0; i < LANES; i++) {
            long k = least(left + i, p.frequencies - 1);
            Complex sum = plus(z[k], z[k ? p.width - k : 0]), difference = minus(z[k], z[k ? p.width - k : 0]);
            parts[0][i] = 0.5f * sum.re, parts[1][i] = 0.5f * difference.im;
            parts[2][i] = 0.5f * sum.im, parts[3][i] = -0.5f * difference.re;
        }
        Complex *rows = p.strips + left / LANES * p.strip_length + top;
        for (int part = 0; part < 4; part++) transpose(parts[part]);
        for (int i = 0; i < LANES; i++)
            rows[i] = (Complex){parts[0][i], parts[1][i]}, rows[LANES + i] = (Complex){parts[2][i], parts[3][i]};
    }
}

static void strips_to_rows(Plane p, float *x, long top) {
    for (long left = 0; left < p.frequencies; left += LANES) {
        const Complex *strip = p.strips + left / LANES * p.strip_length;
        lanes parts[4][LANES];
        for (int i = 0; i < LANES; i++) {
            Complex a = strip[least(top + i, p.height - 1)], b = strip[least(top + LANES + i, p.height - 1)];
            parts[0][i] = a.re, parts[1][i] = a.im, parts[2][i] = b.re, parts[3][i] = b.im;
        }
        for (int part = 0; part < 4; part++) transpose(parts[part]);
        for (long i = 0, k = left; i < LANES && k < p.frequencies; i++, k++)
            if (k == 0 || 2 * k == p.width) /* these are real */
                p.first[k] = swapped((Complex){parts[0][i], parts[2][i]});
            else {
                p.first[k] = swapped((Complex){parts[0][i] - parts[3][i], parts[2][i] + parts[1][i]});
                p.first[p.width - k] = swapped((Complex){parts[0][i] + parts[3][i], parts[2][i] - parts[1][i]});
            }
    }
    const Complex *z = forward(p.first, p.second, p.width, p.row_roots);
    float scale = 1.0 / (p.height * p.width);
    lanes v[LANES];
    for (long left = 0; left < p.width; left += LANES)
        for (int half = 0; half < 2; half++) {
            for (int i = 0; i < LANES; i++) v[i] = scale * (half ? z[left + i].re : z[left + i].im);
            transpose(v);
            for (long i = 0, row = top + half * LANES; i < LANES && row < p.height; i++, row++)
                store(x + row * p.width + left, v[i], p.width - left);
        }
}

/* Takes a strip from the rows or from `given`, through `response` if there is one, and back or to `spectrum`. */
static void columns(Plane p, long left, const float *given, const float *response, long real, float *spectrum) {
    Complex *strip = p.strips + left / LANES * p.strip_length;
    const Complex *z = given ? NULL : forward(strip, p.second, p.height, p.column_roots);
    const long count = p.frequencies - left, ahead = 12 * p.frequencies; /* no CPU foresees such long strides */
    for (long row = 0, at = left; row < p.height; row++, at += p.frequencies) {
        if (given || spectrum) __builtin_prefetch((given ? given : spectrum) + 2 * (at + ahead) + LINE - 1);
        if (response) __builtin_prefetch(response + (real ? 1 : 2) * (at + ahead + LANES) - 1);
        Complex value = given ? load_complex(given + 2 * at, count) : z[row];
        if (response && real) value.re *= load(response + at, count), value.im *= load(response + at, count);
        else if (response) value = times(value, load_complex(response + 2 * at, count));
        if (spectrum) store_complex(spectrum + 2 * at, value, count);
        else p.first[row] = swapped(value);
    }
    if (spectrum) return;
    z = forward(p.first, p.second, p.height, p.column_roots);
    for (long row = 0; row < p.height; row++) strip[row] = swapped(z[row]);
}

typedef struct {
    const float *in, *responses;
    float *out;
    const long *which;
    long in_is_spectrum, out_is_spectrum, real;
} Batch;

INLINE void wait_for(long parts) {
    if (parts > 1) {
#pragma omp barrier
    }
}

/* Share `part` of `parts` of plane i. All threads come here together if there are several parts. */
static void transform_plane(Batch b, Plane p, long i, long part, long parts) {
    const long pixels = p.height * p.width, values = p.height * p.frequencies;
    const long bands = rounded_up(p.height, BAND) / BAND, strips = rounded_up(p.frequencies, LANES) / LANES;
    const long top = bands * part / parts * BAND, bottom = bands * (part + 1) / parts * BAND;
    for (long row = top; row < bottom && !b.in_is_spectrum; row += BAND) rows_to_strips(p, b.in + i * pixels, row);
    wait_for(parts);
    for (long strip = strips * part / parts; strip < strips * (part + 1) / parts; strip++)
        columns(p, strip * LANES, b.in_is_spectrum ? b.in + 2 * i * values : NULL,
                b.responses ? b.responses + b.which[i] * values * (b.real ? 1 : 2) : NULL, b.real,
                b.out_is_spectrum ? b.out + 2 * i * values : NULL);
    wait_for(parts);
    for (long row = top; row < bottom && !b.out_is_spectrum; row += BAND) strips_to_rows(p, b.out + i * pixels, row);
    wait_for(parts);
}

/* Either of `in` and `out` may be a spectrum. Plane i is multiplied by `responses[which[i]]`, if there are any. */
int transform(const float *in, long in_is_spectrum, float *out, long out_is_spectrum, const float *responses,
              const long *which, long real, long planes, long height, long width, const float *column_roots,
              const float *row_roots, long threads) {
    const Batch batch = {in, responses, out, which, in_is_spectrum, out_is_spectrum, real};
    const long frequencies = width / 2 + 1, strip_length = rounded_up(height, BAND) + 1;
    const long plane = rounded_up(frequencies, LANES) / LANES * strip_length;
    const long line = rounded_up(height > width ? height : width, LANES) + 5; /* odd sizes spread over the cache */
    Complex *memory = allocated((threads * 2 * line + (planes < threads ? 1 : threads) * plane) * 2 * LANES);
    if (!memory) return NO_MEMORY;
#pragma omp parallel num_threads(threads)
    {
        const long me = omp_get_thread_num(), team = omp_get_num_threads();
        Complex *lines = memory + me * 2 * line, *strips = memory + threads * 2 * line;
        Plane p = {height, width, frequencies, strip_length, column_roots, row_roots, strips, lines, lines + line};
        /* A shared plane crosses between the cores' caches twice, so only those that are left over are shared. */
        const long each = planes < threads ? 0 : planes / team, left_over = planes - each * team;
        for (long i = 0; i < left_over; i++) transform_plane(batch, p, each + i, me, team);
        if (each) p.strips += me * plane;
        for (long i = 0; i < each; i++) transform_plane(batch, p, me * each + (me ? left_over : 0) + i, 0, 1);
    }
    free(memory);
    return 0;
}
