// Draws the comparisons with git from the benchmark's output:  chart.js RESULTS.json ... > chart.svg
import { readFileSync } from 'node:fs'

const charted =
  /^(index-pack, (small|large)|clone (over|of loose)|serving a full|push of|ls-remote|advertising|(deepen|blob:none|tree:0|thin).*, large)/
const rows = process.argv.slice(2).flatMap((file) => JSON.parse(readFileSync(file, 'utf8')).rows)
const bars = [...new Map(rows.map((row) => [row.work, row])).values()]
  .filter(({ work, results }) => results && charted.test(work))
  .map(({ work, results }) => ({
    work,
    ratio: results[0].seconds / results.find(({ name }) => name === 'git').seconds,
  }))
  .sort((a, b) => a.ratio - b.ratio)

const [WIDTH, ROW, TOP, MIDDLE, PER_DOUBLING] = [840, 26, 56, 590, 50]
const height = TOP + bars.length * ROW + 30
const xOf = (ratio) => Math.round(MIDDLE + Math.log2(ratio) * PER_DOUBLING)
const text = (x, y, words, anchor = 'start') =>
  `<text x="${x}" y="${y}" text-anchor="${anchor}">${words}</text>`

const grid = [1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 8].flatMap((ratio) => [
  `<path d="M${xOf(ratio)} ${TOP - 6}V${height - 26}" stroke="${ratio === 1 ? '#333' : '#ddd'}"/>`,
  text(xOf(ratio), height - 10, ratio === 1 ? 'git' : `${ratio} ×`, 'middle'),
])
const marks = bars.flatMap(({ work, ratio }, index) => {
  const [x, y] = [xOf(ratio), TOP + index * ROW]
  const fill = ratio < 1 ? '#2a7ab0' : '#d9822b'
  return [
    text(12, y + 14, work),
    `<rect x="${Math.min(x, MIDDLE)}" y="${y + 2}" width="${Math.abs(x - MIDDLE)}" height="16" fill="${fill}"/>`,
    ratio < 1
      ? text(x - 6, y + 14, ratio.toFixed(2), 'end')
      : text(x + 6, y + 14, ratio.toFixed(2)),
  ]
})
console.log(
  [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" font-family="sans-serif" font-size="13">`,
    '<rect width="100%" height="100%" fill="#fff"/>',
    `<g font-weight="bold">${text(12, 26, "Our wall time over git's. Left of the line is faster.")}</g>`,
    ...grid,
    ...marks,
    '</svg>',
  ].join('\n'),
)
