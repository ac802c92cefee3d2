#include "digest/replay/report/chart.h"

#include <math.h>

#include "digest/util/json.h"

/* In the picture's own units, which the page scales. */
enum { WIDTH = 480, HEIGHT = 250, LEFT = 66, RIGHT = 16, TOP = 18, BOTTOM = 40 };
enum { TICKS = 5, CHARACTER_WIDTH = 6 };

void html_text(const char *text, FILE *out)
{
    json_t *utf8 = json_text(slice_of(text));
    for (const char *c = json_string_value(utf8); c && *c; c++) {
        if (strchr("&<>\"'", *c))
            fprintf(out, "&#%d;", *c);
        else
            fputc((unsigned char)*c < ' ' ? '?' : *c, out);
    }
    json_decref(utf8);
}

static void open_figure(const char *title, FILE *out)
{
    fputs("<figure><figcaption>", out);
    html_text(title, out);
    fputs("</figcaption>\n", out);
}

static void open_picture(const char *title, FILE *out)
{
    fprintf(out, "<svg viewBox=\"0 0 %d %d\" role=\"img\" aria-label=\"", WIDTH, HEIGHT);
    html_text(title, out);
    fputs("\">\n", out);
}

static void put_label(double x, double y, const char *class, const char *text, FILE *out)
{
    fprintf(out, "<text x=\"%.1f\" y=\"%.1f\" class=\"%s\">", x, y, class);
    html_text(text, out);
    fputs("</text>\n", out);
}

static void put_line(point from, point to, const char *class, FILE *out)
{
    fprintf(out, "<path class=\"%s\" d=\"M%.1f %.1fL%.1f %.1f\"/>\n", class, from.x, from.y, to.x,
            to.y);
}

void chart_bars(const char *title, const bar *bars, size_t count, FILE *out)
{
    double most = 0;
    for (size_t i = 0; i < count; i++)
        most = fmax(most, bars[i].value);
    open_figure(title, out);
    fputs("<div class=\"bars\">\n", out);
    for (const bar *b = bars; b < bars + count; b++) {
        fputs("<span>", out);
        html_text(b->name.text, out);
        fprintf(out, "</span><span><b class=\"bar c%u\" style=\"width:%.2f%%\"></b></span><span>",
                b->colour, most > 0 ? 100 * b->value / most : 0);
        html_text(b->note.text, out);
        fputs("</span>\n", out);
    }
    fputs("</div></figure>\n", out);
}

series *chart_add_series(line_chart *chart, phrase name, unsigned colour)
{
    if (chart->series_count == MAX_SERIES)
        return NULL;
    chart->series[chart->series_count] = (series){name, colour};
    return &chart->series[chart->series_count++];
}

static point *points_of(const series *s)
{
    return (point *)(void *)s->points.data;
}

static size_t length_of(const series *s)
{
    return s->points.len / sizeof(point);
}

void series_add(series *s, double x, double y)
{
    if (!s || !cd_buf_extend(&s->points, sizeof(point)))
        return;
    point *p = points_of(s) + length_of(s) - 1;
    for (; p > points_of(s) && p[-1].x > x; p--)
        *p = p[-1];
    *p = (point){x, y};
}

/* An axis fitted to the data. The bounds and the step are logarithms if the axis is. */
typedef struct scale {
    axis axis;
    double from_px;
    double to_px;
    double low;
    double high;
    double step;
} scale;

static bool can_show(const scale *s, double value)
{
    return !s->axis.logarithmic || value > 0;
}

static double scale_value(const scale *s, double value)
{
    return s->axis.logarithmic ? log10(value) : value;
}

static void scale_include(scale *s, double value)
{
    if (!can_show(s, value))
        return;
    s->low = fmin(s->low, scale_value(s, value));
    s->high = fmax(s->high, scale_value(s, value));
}

/* Steps by 1, 2 or 5 times a power of ten, or by decades, and may widen the bounds to a step. */
static void scale_round(scale *s, bool widen)
{
    if (s->low > s->high)
        s->low = s->high = 0;
    if (s->high - s->low < 1e-9)
        s->high = s->low + 1;
    const double rough = (s->high - s->low) / TICKS;
    const double power = pow(10, floor(log10(rough)));
    const double ratio = rough / power;
    s->step = power * (ratio > 5 ? 10 : ratio > 2 ? 5 : ratio > 1 ? 2 : 1);
    if (s->axis.logarithmic || s->axis.whole)
        s->step = fmax(s->step, 1);
    if (widen) {
        s->low = floor(s->low / s->step + 1e-9) * s->step;
        s->high = ceil(s->high / s->step - 1e-9) * s->step;
    }
}

static double place(const scale *s, double value)
{
    return s->from_px +
           (scale_value(s, value) - s->low) / (s->high - s->low) * (s->to_px - s->from_px);
}

static void fit(const line_chart *chart, scale *x, scale *y)
{
    *x = (scale){chart->x, LEFT, WIDTH - RIGHT, HUGE_VAL, -HUGE_VAL};
    *y = (scale){chart->y, HEIGHT - BOTTOM, TOP, HUGE_VAL, -HUGE_VAL};
    if (chart->x.from_zero)
        scale_include(x, 0);
    if (chart->y.from_zero)
        scale_include(y, 0);
    for (const series *s = chart->series; s < chart->series + chart->series_count; s++) {
        if (length_of(s) == 0)
            scale_include(y, s->level);
        for (size_t i = 0; i < length_of(s); i++) {
            scale_include(x, points_of(s)[i].x);
            scale_include(y, points_of(s)[i].y);
        }
    }
    scale_round(x, false);
    scale_round(y, true);
}

static phrase short_number(double value, const char *unit)
{
    static const char *const prefixes[] = {"", "k", "M", "G", "T"};
    size_t i = 0;
    for (; fabs(value) >= 1000 && i + 1 < COUNT_OF(prefixes); i++)
        value /= 1000;
    return phrase_of("%.5g%s%s", value, prefixes[i], unit ? unit : "");
}

static void put_tick(const scale *s, bool vertical, double value, FILE *out)
{
    if (scale_value(s, value) < s->low - 1e-9 || scale_value(s, value) > s->high + 1e-9)
        return;
    const double at = place(s, value);
    const phrase text = short_number(value, s->axis.unit);
    if (vertical) {
        put_line((point){LEFT, at}, (point){WIDTH - RIGHT, at}, "grid", out);
        put_label(LEFT - 6, at + 4, "end", text.text, out);
    } else {
        put_line((point){at, HEIGHT - BOTTOM}, (point){at, HEIGHT - BOTTOM + 4}, "axis", out);
        put_label(at, HEIGHT - BOTTOM + 17, "middle", text.text, out);
    }
}

static void put_ticks(const scale *s, bool vertical, FILE *out)
{
    const bool few_decades = s->axis.logarithmic && s->high - s->low < 2.5;
    for (long i = lround(floor(s->low / s->step)); (double)i * s->step <= s->high + 1e-9; i++) {
        const double value =
            s->axis.logarithmic ? pow(10, (double)i * s->step) : (double)i * s->step;
        put_tick(s, vertical, value, out);
        if (few_decades) {
            put_tick(s, vertical, 2 * value, out);
            put_tick(s, vertical, 5 * value, out);
        }
    }
}

/* Each name is cut to the room before the next mark. */
static void put_marks(const line_chart *chart, const scale *x, FILE *out)
{
    for (size_t i = 0; i < chart->mark_count; i++) {
        const double at = place(x, chart->marks[i].x);
        const double next = i + 1 < chart->mark_count ? place(x, chart->marks[i + 1].x) : WIDTH;
        const char *name = chart->marks[i].name;
        int len = (int)fmin((double)strlen(name), fmax((next - at) / CHARACTER_WIDTH - 2, 0));
        while (len > 0 && (name[len] & 0xc0) == 0x80)
            len--;
        put_line((point){at, TOP - 12}, (point){at, HEIGHT - BOTTOM}, "axis", out);
        put_label(at + 3, TOP - 5, "start small",
                  phrase_of("%.*s%s", len, name, name[len] ? "…" : "").text, out);
    }
}

static void put_dots(const series *s, const scale *x, const scale *y, FILE *out)
{
    for (const point *p = points_of(s); p < points_of(s) + length_of(s); p++) {
        if (!can_show(y, p->y))
            continue;
        fprintf(out, "<circle class=\"c%u\" cx=\"%.1f\" cy=\"%.1f\" r=\"3\"><title>", s->colour,
                place(x, p->x), place(y, p->y));
        html_text(s->name.text, out);
        fprintf(out, ": %s at %g</title></circle>\n", short_number(p->y, y->axis.unit).text, p->x);
    }
}

static void put_series(const series *s, bool stepped, const scale *x, const scale *y, FILE *out)
{
    if (length_of(s) == 0) {
        const double at = place(y, s->level);
        put_line((point){LEFT, at}, (point){WIDTH - RIGHT, at},
                 phrase_of("line level c%u", s->colour).text, out);
        return;
    }
    fprintf(out, "<path class=\"line c%u\" d=\"", s->colour);
    bool pen_down = false;
    for (size_t i = 0; i < length_of(s); i++) {
        const point *p = &points_of(s)[i];
        const double start = !stepped ? p->x : i > 0 ? p[-1].x : 0;
        if (can_show(y, p->y))
            fprintf(out, "%c%.1f %.1fH%.1f", pen_down ? 'L' : 'M', place(x, start), place(y, p->y),
                    place(x, p->x));
        pen_down = can_show(y, p->y);
    }
    fputs("\"/>\n", out);
    if (!stepped)
        put_dots(s, x, y, out);
}

void chart_lines(line_chart *chart, FILE *out)
{
    scale x;
    scale y;
    fit(chart, &x, &y);
    open_figure(chart->title, out);
    open_picture(chart->title, out);
    put_ticks(&y, true, out);
    put_ticks(&x, false, out);
    put_line((point){LEFT, HEIGHT - BOTTOM}, (point){WIDTH - RIGHT, HEIGHT - BOTTOM}, "axis", out);
    put_label((LEFT + WIDTH - RIGHT) / 2.0, HEIGHT - 5, "middle", chart->x.title, out);
    put_marks(chart, &x, out);
    for (size_t i = 0; i < chart->series_count; i++)
        put_series(&chart->series[i], chart->stepped, &x, &y, out);
    fputs("</svg><ul class=\"legend\">", out);
    for (series *s = chart->series; s < chart->series + chart->series_count; s++) {
        fprintf(out, "<li><i class=\"c%u%s\"></i>", s->colour, length_of(s) ? "" : " level");
        html_text(s->name.text, out);
        fputs("</li>", out);
        cd_buf_free(&s->points);
    }
    fputs("</ul></figure>\n", out);
    chart->series_count = 0;
}
