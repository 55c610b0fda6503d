<?xml version="1.0" encoding="UTF-8"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0">
 <meta><unit>MBITPERSEC</unit></meta>
 <networkStructure>
  <nodes>
   <node id="Zürich"><coordinates><x>8.5</x><y>47.4</y></coordinates></node>
   <node id="Genève"><coordinates><x>6.1</x><y>46.2</y></coordinates></node>
   <node id="Bern"><coordinates><x>7.4</x><y>46.9</y></coordinates></node>
   <node id="Basel"><coordinates><x>7.6</x><y>47.6</y></coordinates></node>
  </nodes>
  <links>
   <link id="L0">
    <source>Zürich</source><target>Bern</target>
    <preInstalledModule><capacity>10000</capacity><cost>0</cost></preInstalledModule>
   </link>
   <link id="L1">
    <source>Bern</source><target>Genève</target>
    <preInstalledModule><capacity>2500</capacity><cost>0</cost></preInstalledModule>
   </link>
   <link id="L2">
    <source>Zürich</source><target>Basel</target>
    <preInstalledModule><capacity>1000</capacity><cost>0</cost></preInstalledModule>
   </link>
   <link id="L3">
    <source>Basel</source><target>Genève</target>
    <preInstalledModule><capacity>622.08</capacity><cost>0</cost></preInstalledModule>
   </link>
   <link id="L4">
    <source>Basel</source><target>Bern</target>
    <preInstalledModule><capacity>155</capacity><cost>0</cost></preInstalledModule>
   </link>
  </links>
 </networkStructure>
 <demands>
  <demand id="D0">
   <source>Zürich</source><target>Genève</target><demandValue>1234.5</demandValue>
  </demand>
  <demand id="D1">
   <source>Genève</source><target>Zürich</target><demandValue>800</demandValue>
  </demand>
  <demand id="D2">
   <source>Basel</source><target>Bern</target><demandValue>12.25</demandValue>
  </demand>
 </demands>
</network>
