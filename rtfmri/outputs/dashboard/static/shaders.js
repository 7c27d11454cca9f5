// Ray casting through the anatomy, in which activity is a source of light (Eklund 2012, 9.8).

export const VERTEX = `#version 300 es
out vec2 screen;
void main() {
  screen = vec2(gl_VertexID == 1 ? 3.0 : -1.0, gl_VertexID == 2 ? 3.0 : -1.0);
  gl_Position = vec4(screen, 0.0, 1.0);
}`;

export const FRAGMENT = `#version 300 es
precision highp float;
precision highp sampler3D;
uniform sampler3D anatomy;  // The normal, and the density of tissue.
uniform sampler3D light;    // The light that reaches a point, and how it glows itself.
uniform sampler3D earlier;  // The light before, which fades.
uniform sampler3D clearance;  // How far a ray can go without meeting the brain, in 255 mm.
uniform float faded, stepMm;
uniform vec3 sizeMm, eye, forward, right, up;
in vec2 screen;
out vec4 colour;

const vec3 TISSUE = vec3(0.50, 0.60, 0.82);
const float OPACITY_PER_MM = 0.30;
// The glow is dimmed less than the surface is, so that deep activity shows too.
const float GLOW_LOSS_PER_MM = 0.018;

void main() {
  vec3 ray = normalize(forward + screen.x * right + screen.y * up);
  vec3 a = (-0.5 * sizeMm - eye) / ray, b = (0.5 * sizeMm - eye) / ray;
  vec3 nearer = min(a, b), further = max(a, b);
  float enter = max(max(nearer.x, nearer.y), nearer.z);
  float leave = min(min(further.x, further.y), further.z);
  vec3 lamp = normalize(-forward - 0.55 * normalize(right) + 0.9 * normalize(up));
  vec3 halfway = normalize(lamp - ray);
  // Rays start at scattered depths, or the steps would show as rings.
  float t = enter + stepMm * fract(52.9829189 * fract(dot(gl_FragCoord.xy, vec2(0.06711056, 0.00583715))));

  for (int n = 0; n < 60 && t < leave; n++) {
    float free = floor(255.0 * textureLod(clearance, (eye + t * ray) / sizeMm + 0.5, 0.0).r / stepMm);
    if (free < 1.0) break;
    t += free * stepMm;
  }

  vec3 surface = vec3(0.0), glow = vec3(0.0);
  float clear = 1.0, glowClear = 1.0;
  for (int n = 0; n < 500 && t < leave; n++) {
    vec3 at = (eye + t * ray) / sizeMm + 0.5;
    vec4 tissue = clear < 0.02 ? vec4(1.0) : textureLod(anatomy, at, 0.0);
    float stride = clear < 0.02 ? 5.0 : stepMm;
    t += stride;
    if (tissue.a < 0.02 && clear > 0.98) continue;
    vec4 lit = textureLod(light, at, 0.0);
    if (faded < 1.0) lit = mix(textureLod(earlier, at, 0.0), lit, faded);
    if (clear >= 0.02) {
      vec3 normal = 2.0 * tissue.rgb - 1.0;
      float edge = min(length(normal), 1.0);
      normal /= max(edge, 0.01);
      float diffuse = max(dot(normal, lamp), 0.0);
      float rim = pow(1.0 - abs(dot(normal, ray)), 3.0);
      float shine = pow(max(dot(normal, halfway), 0.0), 36.0);
      vec3 shade = TISSUE * (0.05 + edge * (0.55 * diffuse * diffuse + 0.34 * rim)) + 0.16 * edge * shine;
      shade += lit.rgb * (0.55 + 1.3 * edge * diffuse);
      float opacity = 1.0 - exp(-OPACITY_PER_MM * stride * tissue.a * tissue.a);
      surface += clear * opacity * shade;
      clear *= 1.0 - opacity;
    }
    glow += glowClear * stride * (0.075 * lit.a * (lit.rgb + 0.25 * lit.a) + 0.012 * lit.rgb);
    glowClear *= exp(-GLOW_LOSS_PER_MM * stride * tissue.a);
  }
  vec3 shown = pow(1.0 - exp(-1.7 * (surface + glow)), vec3(0.85));
  colour = vec4(shown, max(1.0 - clear, max(shown.r, max(shown.g, shown.b))));
}`;
