"""Small NeuroML files of our own, and the published ones."""

import warnings

import pdmpjax as pj
from tests.support import ROOT, shared_folder

FIXTURES = ROOT / "tests" / "fixtures" / "neuroml"

RATES = """
  <forwardRate type="HHExpRate" rate="2per_ms" midpoint="-40mV" scale="20mV"/>
  <reverseRate type="HHSigmoidRate" rate="500 per_s" midpoint="-0.03V" scale="-10mV"/>"""
CHANNEL = f"""
<ionChannelHH id="kv" conductance="20pS">
 <notes>Größe: 5 µm</notes>
 <gateHHrates id="n" instances="2">{RATES}
 </gateHHrates>
</ionChannelHH>"""
CELL = """
<ionChannelPassive id="passive" conductance="10pS"/>
<cell id="soma">
 <morphology id="shape">
  <segment id="0">
   <proximal x="0" y="0" z="0" diameter="10"/><distal x="0" y="6" z="8" diameter="10"/>
  </segment>
  <segmentGroup id="body"><member segment="0"/></segmentGroup>
  <segmentGroup id="whole"><include segmentGroup="body"/></segmentGroup>
  <segmentGroup id="dendrites"/>
 </morphology>
 <biophysicalProperties id="physics">
  <membraneProperties>
   <channelDensity id="k" ionChannel="kv" condDensity="4 mS_per_cm2" erev="-80mV"/>
   <channelDensity id="leak" ionChannel="passive" condDensity="1 S_per_m2" erev="-50mV"/>
   <specificCapacitance value="0.9 uF_per_cm2"/>
   <initMembPotential value="-60mV"/>
  </membraneProperties>
  <intracellularProperties><resistivity value="0.1 kohm_cm"/></intracellularProperties>
 </biophysicalProperties>
</cell>"""
NETWORK = """
<pulseGenerator id="pulse" delay="5ms" duration="0.02s" amplitude="0.08nA"/>
<network id="net">
 <population id="pop" component="soma" size="1"/>
 <explicitInput target="pop[0]" input="pulse"/>
</network>"""
WHOLE = CHANNEL + CELL + NETWORK


def document(body):
    return f'<neuroml xmlns="http://www.neuroml.org/schema/neuroml2" id="doc">{body}\n</neuroml>\n'


def write(folder, body, name="model.nml"):
    path = folder / name
    path.parent.mkdir(exist_ok=True)
    path.write_text(document(body), encoding="utf-8")
    return path


def read(folder, body, **options):
    return pj.io.read_neuroml(write(folder, body), **options)


def changed(body, old, new):
    assert old in body
    return body.replace(old, new, 1)


def with_formula(dynamics, declarations="", attributes=""):
    """A channel whose open fraction at rest is a custom variable."""
    if not dynamics.startswith("<"):
        dynamics = f'<DerivedVariable name="x" exposure="x" dimension="none" value="{dynamics}"/>'
    return f"""
<ionChannel id="custom" type="ionChannelHH">
 <gateHHInstantaneous id="g" instances="1">
  <steadyState type="own" {attributes}/>
 </gateHHInstantaneous>
</ionChannel>
<ComponentType name="own" extends="baseVoltageDepVariable">
 <Constant name="VOLT_SCALE" dimension="voltage" value="1 mV"/>{declarations}
 <Dynamics><DerivedVariable name="V" value="v / VOLT_SCALE"/>{dynamics}</Dynamics>
</ComponentType>"""


def published(name, **options):
    with warnings.catch_warnings(action="ignore"):
        return pj.io.read_neuroml(shared_folder("neuroml") / name, **options)
